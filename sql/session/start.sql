-- Records spill only to the given folder, and no result depends on the machine's time zone.
SET temp_directory = {{ spill }};
SET python_enable_replacements = false;
SET enable_progress_bar = false;
SET TimeZone = 'UTC';
SET arrow_large_buffer_size = true;
