from quotewire_runtime._venues.longshot cimport record
