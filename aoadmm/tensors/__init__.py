"""The layouts of data. Internal. Only they touch a tensor's entries."""
