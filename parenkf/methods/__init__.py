"""One file a method: its equations in plain numpy. Nothing here knows of files, ranks or compiled code."""
