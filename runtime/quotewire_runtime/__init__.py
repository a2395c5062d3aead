"""The trio runtime behind the `quotewire` command. Its interface is that command."""
