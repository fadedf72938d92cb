"""Files through a recipe, one after the other. The command line and the panels share this."""
