"""Images and volumes, with what their files say of them."""
