"""Files of any format as tables, and tables as readings or frames."""
