"""What is not particular to CT: text, units, names, notices and the machine."""
