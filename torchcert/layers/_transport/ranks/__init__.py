"""`EntropicOT` with `group=`."""
