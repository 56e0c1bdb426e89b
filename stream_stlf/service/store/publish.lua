-- Set JSON values, except where the one in place has a later origin.
-- KEYS: the values' keys; and last, unless the owner is '', the head of the writer's partition.
-- ARGV: owner; then for each key the latest origin that may be replaced, and the value: '' deletes the key.
-- Returns the positions of the keys that were left alone, or 0 if the writer no longer owns the partition.
if ARGV[1] ~= '' and redis.pcall('HGET', KEYS[#KEYS], 'owner') ~= ARGV[1] then return 0 end
local withheld = {}
for index = 1, (#ARGV - 1) / 2 do
  -- The origin follows the meter's id, which is in the key too, and takes up to six bytes of JSON for each of its own.
  local opening = redis.pcall('GETRANGE', KEYS[index], 0, 6 * #KEYS[index] + 64)
  local origin = type(opening) == 'string' and string.match(opening, '"origin": ?"([^"]*)"')
  if origin and origin > ARGV[2 * index] then
    withheld[#withheld + 1] = index
  elseif ARGV[2 * index + 1] == '' then
    redis.call('DEL', KEYS[index])
  else
    redis.call('SET', KEYS[index], ARGV[2 * index + 1])
  end
end
return withheld
