-- A message whose owner is damaged would be deleted as an orphan. Its checksum tells whose it is.
UPDATE messages SET owner = coalesce((
    SELECT id FROM owners WHERE checksum(data, messages.id, kind, port, sequence, size, id) = checksum - exchange
), owner)
WHERE CASE WHEN owner IN (SELECT id FROM owners) THEN 0 WHEN owner GLOB '*[^ -~]*' THEN 1
    ELSE checksum(data, id, kind, port, sequence, size, owner) != checksum - exchange END;
