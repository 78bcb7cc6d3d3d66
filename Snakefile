import sys
from pathlib import Path

from snakemake.utils import min_version

min_version("9.27")

# A checkout runs its own code, whichever opcorr is installed.
sys.path.insert(
    0, str(Path(workflow.current_basedir.get_path_or_uri(secret_free=True), "pipeline"))
)


include: "workflow/rules/common.smk"


report: "workflow/report/workflow.rst"


rule all:
    input:
        report_and_models,


include: "workflow/rules/data.smk"
include: "workflow/rules/learning.smk"
include: "workflow/rules/scoring.smk"
include: "workflow/rules/results.smk"


RUN.complete_rules()


onstart:
    RUN.start()
