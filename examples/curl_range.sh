#!/bin/sh
# Prints a byte range of a file, through `pcbr gateway --window adaptive`.
# Usage: curl_range.sh http://127.0.0.1:8080/NAME FIRST-LAST
exec curl --silent --show-error --fail --noproxy '*' --range "$2" "$1"
