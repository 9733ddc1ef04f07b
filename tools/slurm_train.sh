#!/usr/bin/env bash
set -e
source "$(dirname "$0")/launch.sh"
usage $# 3 'PARTITION JOB_NAME CONFIG [train.py flags]'
on_slurm "$1" "$2" train.py "${@:3}"
