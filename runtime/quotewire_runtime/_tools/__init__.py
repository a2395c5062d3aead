"""What runs beside the bot: the demo, the simulator, replay, check and takers."""
