# Lightning's callbacks or your own, each under a name: +callbacks.NAME._target_=CLASS
{}
