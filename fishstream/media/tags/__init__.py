"""What files say beside their pictures and sound: 360 tags and EXIF."""
