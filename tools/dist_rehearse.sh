#!/usr/bin/env bash
set -e
source "$(dirname "$0")/launch.sh"
usage $# 2 'CONFIG GPUS [flags of mmseg-cag check]'
on_this_node "$2" check.py "$1" --rehearse "${@:3}"
