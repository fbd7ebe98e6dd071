"""`flowrec init`: a new project, from the example or from guesses at a history file."""
