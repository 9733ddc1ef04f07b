#!/usr/bin/env bash
set -e
source "$(dirname "$0")/launch.sh"
usage $# 4 'PARTITION JOB_NAME CONFIG CHECKPOINT [test.py flags]'
on_slurm "$1" "$2" test.py "${@:3}"
