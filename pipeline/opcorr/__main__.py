from opcorr.cli import program

program()
