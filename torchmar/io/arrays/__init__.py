"""Arrays in files, whatever they hold."""
