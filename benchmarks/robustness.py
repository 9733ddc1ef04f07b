"""Does it hold up: on damaged files, misplaced labels, large scenes and volumes, and a large config at full size?"""

from support.commands import dispatch

if __name__ == '__main__':
    dispatch(
        __doc__,
        {
            'fuzz': 'fuzz',
            'misplaced': 'misplaced',
            'scenes': 'scenes',
            'volume': 'volume',
            'gpu': 'gpu_plan',
            'large': 'large_configs',
            'true-size': 'true_size',
        },
    )
