#!/bin/sh
# Saves one frame of a video, through `pcbr gateway --window adaptive`. ffmpeg seeks by HTTP ranges.
# Usage: video_frame.sh http://127.0.0.1:8080/NAME SECONDS FRAME.png
exec ffmpeg -nostdin -loglevel error -ss "$2" -i "$1" -frames:v 1 -y "$3"
