"""What job scripts tell the program."""

JOB_VARIABLE = "MVGS_JOB"  # the same in every restart of one job
