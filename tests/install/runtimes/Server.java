import com.sun.net.httpserver.HttpServer;
import java.io.IOException;
import java.net.InetAddress;
import java.net.InetSocketAddress;
import java.util.ArrayList;
import java.util.List;
import java.util.zip.Deflater;

/** Prints its port. /take fills native memory with zlib's state, and any other path frees it. */
public final class Server {
    private static final List<Deflater> held = new ArrayList<>();

    public static void main(String[] arguments) throws IOException {
        final HttpServer server =
            HttpServer.create(new InetSocketAddress(InetAddress.getLoopbackAddress(), 0), 0);
        server.createContext("/", exchange -> {
            if (exchange.getRequestURI().getPath().equals("/take")) {
                while (held.size() < 2000)
                    held.add(new Deflater());
            } else {
                held.forEach(Deflater::end);
                held.clear();
            }
            exchange.sendResponseHeaders(204, -1);
            exchange.close();
        });
        server.start();
        System.out.println(server.getAddress().getPort());
    }
}
