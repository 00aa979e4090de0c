-- For wrk. Thread N sends the requests in the file "requests-N" in turn, and every answer is compared with those in
-- the file "answers". Both hold records: a line with a length, then that many bytes.
local ffi = require("ffi")
ffi.cdef [[
  typedef struct { long seconds, nanoseconds; } moment;
  int clock_gettime(int clock, moment *into);
]]
local MONOTONIC, moment = 1, ffi.new("moment")

local function now()
  ffi.C.clock_gettime(MONOTONIC, moment)
  return tonumber(moment.seconds) + tonumber(moment.nanoseconds) / 1e9
end

local function record(file)
  local length = file:read("*l")
  return length and file:read(tonumber(length))
end

local threads = {}

function setup(thread)
  table.insert(threads, thread)
  thread:set("number", #threads)
end

local requests, timed, trying, opens, closes
local answers, answered = {}, 0

-- Only what is answered between the two moments counts, which leaves out the handshakes and the warm-up.
function init(arguments)
  requests = assert(io.open(arguments[1] .. "/requests-" .. number, "rb"))
  local file = assert(io.open(arguments[1] .. "/answers", "rb"))
  for answer in record, file do table.insert(answers, answer) end
  file:close() -- wrk has room for three open files for each connection
  timed = arguments[2] == "1" -- wrk does not say whose answer it is, so only a lone connection can be timed
  opens, closes = tonumber(arguments[3]), tonumber(arguments[4])
  trying = number == 1 -- wrk asks the first thread for one request that it never sends
  right, wrong, waits = 0, 0, {}
end

function request()
  local message = record(requests)
  if not message then
    requests:seek("set")
    message = record(requests)
  end
  if trying then
    requests:seek("set")
    trying = false
  elseif timed then
    sent = now()
  end
  return message
end

function response(status, headers, body)
  local time = now()
  if status ~= 200 or body ~= answers[answered % #answers + 1] then
    if wrong == 0 then io.stderr:write(string.format("A wrong answer: %d %q\n", status, body:sub(1, 300))) end
    wrong = wrong + 1
  elseif time >= opens then
    if time < closes then right = right + 1 end
    if timed then table.insert(waits, time - sent) end
  end
  answered, sent = answered + 1, nil
end

function done(summary)
  local right, errors = 0, 0
  for _, kind in ipairs({ "connect", "read", "write", "timeout" }) do
    if summary.errors[kind] > 0 then io.stderr:write(kind, " errors: ", summary.errors[kind], "\n") end
    errors = errors + summary.errors[kind]
  end
  for _, thread in ipairs(threads) do
    right, errors = right + thread:get("right"), errors + thread:get("wrong")
  end
  local waits, unanswered = threads[1]:get("waits"), threads[1]:get("sent")
  if unanswered then table.insert(waits, now() - unanswered) end
  io.write(string.format('{"right": %d, "errors": %d, "waits": [%s]}\n', right, errors, table.concat(waits, ",")))
end
