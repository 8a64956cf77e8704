import sys

from ppg2abp.cli import main

if __name__ == "__main__":
    sys.exit(main())
