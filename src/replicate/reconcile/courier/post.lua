-- One visit of a courier. Returns whether a barrier is waiting, and the keys to copy in line.
local sources, retired, trail, unrecorded, hurry, copies = unpack(KEYS)
local source, presence, admitted, limit, lost = unpack(ARGV, 1, 5)
local entries = 6 + tonumber(lost)

for at = 6, entries - 1 do
  redis.call('SADD', unrecorded, ARGV[at])
end

-- The rest are pairs: the DC where some writes ran, and their trail entry.
if #ARGV >= entries then
  local size = redis.pcall('MEMORY', 'USAGE', trail, 'SAMPLES', 64)
  if type(size) ~= 'number' then
    size = redis.call('XLEN', trail) * 16384
  end
  for at = entries, #ARGV, 2 do
    if size > tonumber(limit) then
      redis.call('SADD', unrecorded, ARGV[at])
    else
      redis.call('XADD', trail, '*', 'w', ARGV[at + 1])
    end
  end
end

redis.call('HSET', sources, source, presence)
if admitted == '1' then
  redis.call('HDEL', retired, source)
end
return { redis.call('EXISTS', hurry), redis.call('RPOP', copies, 256) }
