"""The running bot, and the means to stop it, halt it and ask how it stands."""
