"""What the checks of the console and of the replay's page share."""
