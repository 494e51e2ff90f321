-- Records never spill to a temporary folder, and no result depends on the machine's time zone.
SET temp_directory = '';
SET python_enable_replacements = false;
SET enable_progress_bar = false;
SET TimeZone = 'UTC';
SET streaming_buffer_size = '32MB';  -- enough to keep every thread at work
