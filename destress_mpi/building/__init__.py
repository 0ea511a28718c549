"""From a model's name, or a user's object, to what can be trained; and checking its gradient."""
