"""From a scan to a set-up, solving it, and finding out why a result is poor."""
