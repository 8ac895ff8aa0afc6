"""What users call: the Python functions, the command line on top of them, the plots and the exports."""
