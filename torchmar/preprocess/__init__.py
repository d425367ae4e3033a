"""What is done to a scan before a method sees it."""
