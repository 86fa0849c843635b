// java -cp spymemcached.jar Client.java PORT
import java.net.InetSocketAddress;
import java.util.List;
import java.util.TreeMap;
import net.spy.memcached.ConnectionFactoryBuilder;
import net.spy.memcached.MemcachedClient;

public class Client {
    public static void main(String[] args) throws Exception {
        var address = new InetSocketAddress("127.0.0.1", Integer.parseInt(args[0]));
        for (var protocol : ConnectionFactoryBuilder.Protocol.values()) {
            var factory = new ConnectionFactoryBuilder().setProtocol(protocol).setOpTimeout(30_000).setDaemon(true);
            var client = new MemcachedClient(factory.build(), List.of(address));
            client.flush().get();
            client.set("a", 0, "one").get();
            long token = client.gets("a").getCas();
            System.out.println(List.of(
                client.cas("a", token, "two"),
                client.cas("a", token, "three"),
                client.add("a", 0, "four").get(),
                client.append("a", "!").get(),
                client.incr("n", 2, 40),
                client.incr("n", 2),
                client.touch("n", 100).get(),
                new TreeMap<>(client.getBulk("a", "missing", "n")),
                client.delete("a").get(),
                client.getStats().get(address).containsKey("curr_items")));
            client.shutdown();
        }
    }
}
