"""The steps composed over blocks, devices and hosts."""
