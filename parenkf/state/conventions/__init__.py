"""What each family of models does without declaring it, in one file a family."""
