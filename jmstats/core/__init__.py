"""The numerical core: arrays in, arrays out, with subjects on the last axis."""
