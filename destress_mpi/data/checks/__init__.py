"""What is wrong with a site's rows, or looks so."""
