"""What each family of models does without declaring it, in one file a family.

Start at convention.py, which lists all that a convention can say.
"""
