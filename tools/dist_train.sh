#!/usr/bin/env bash
set -e
source "$(dirname "$0")/launch.sh"
usage $# 2 'CONFIG GPUS [train.py flags]'
on_this_node "$2" train.py "$1" "${@:3}"
