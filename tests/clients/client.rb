# ruby client.rb PORT
require "dalli"
require "json"

Dalli.logger.level = Logger::ERROR
client = Dalli::Client.new("127.0.0.1:#{ARGV[0]}", namespace: "app", socket_timeout: 10)
client.set("a", { "x" => 1 })
client.cas("a") { |old| old.merge("y" => 2) }
client.multi { 50.times { |number| client.set("k#{number}", number) } }
puts JSON.generate([
  client.get("a"),
  !client.add("a", 0),
  client.incr("n", 2, 0, 40),
  client.incr("n", 2),
  client.gat("k7", 100),
  client.fetch("computed") { "once" },
  client.delete("k0"),
  client.get_multi((0...50).map { |number| "k#{number}" }).size,
  client.stats.values.first.key?("curr_items"),
])
