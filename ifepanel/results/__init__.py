"""The results object, its tables and plots. Labels return here."""
