"""Pictures to look at: single images, folders of frames, GIF and video."""
