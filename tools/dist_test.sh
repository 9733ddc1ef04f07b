#!/usr/bin/env bash
set -e
source "$(dirname "$0")/launch.sh"
usage $# 3 'CONFIG CHECKPOINT GPUS [test.py flags]'
on_this_node "$3" test.py "$1" "$2" "${@:4}"
