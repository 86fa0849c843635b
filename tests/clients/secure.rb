# ruby secure.rb PORT AUTHORITY USER PASSWORD
require "dalli"
require "openssl"

Dalli.logger.level = Logger::FATAL
port, authority, username, password = ARGV
tls = OpenSSL::SSL::SSLContext.new
tls.set_params(ca_file: authority, verify_hostname: false)
client = Dalli::Client.new("127.0.0.1:#{port}", ssl_context: tls, username:, password:, socket_timeout: 10)
begin
  client.set("large", "x" * 300_000, 0, raw: true, compress: false)
  puts client.get("large", raw: true).size
rescue Dalli::DalliError
  puts "refused"
end
