SELECT moment(text, $formats::VARCHAR[]) AS value FROM cells;
