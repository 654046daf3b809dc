"""The engine, which composes the pure steps of `_steps` over blocks of rows, devices and hosts."""
