#!/usr/bin/env bash
set -e
source "$(dirname "$0")/launch.sh"
usage $# 3 'PARTITION JOB_NAME CONFIG [flags of mmseg-cag check]'
on_slurm "$1" "$2" check.py "$3" --rehearse "${@:4}"
