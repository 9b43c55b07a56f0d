"""What every proof gives: a `Certificate`, its `Region`, its checks and its `Law`. Begin at `certificate`."""
