package dev.pgkeel;

import io.grpc.CallCredentials;
import io.grpc.ChannelCredentials;
import io.grpc.CompositeChannelCredentials;
import io.grpc.Grpc;
import io.grpc.InsecureChannelCredentials;
import io.grpc.ManagedChannel;
import io.grpc.ManagedChannelBuilder;
import io.grpc.ManagedChannelRegistry.ProviderNotFoundException;
import io.grpc.Metadata;
import io.grpc.Status;
import io.grpc.TlsChannelCredentials;
import java.io.ByteArrayInputStream;
import java.io.IOException;
import java.nio.charset.StandardCharsets;
import java.nio.file.Files;
import java.nio.file.InvalidPathException;
import java.nio.file.Path;
import java.util.concurrent.Executor;
import java.util.concurrent.TimeUnit;
import java.util.stream.Stream;

/** Opens the gRPC channel that a URL describes. */
final class Channels {
  private Channels() {}

  static ManagedChannel open(Url url) {
    String serverName = url.get("server_name");
    Url.require(
        serverName == null || serverName.matches("[\\w.:\\[\\]-]+"),
        "the server_name is no host name");
    var builder =
        builder(url, withToken(url, transport(url)))
            .disableServiceConfigLookUp() // a retry policy from DNS could send a write twice
            // gRPC resends a call that a closing connection did not take only if it fits here.
            .perRpcBufferLimit(64 << 20)
            .retryBufferSize(256 << 20)
            .intercept(TraceHeader.ifAvailable())
            .proxyDetector(address -> null)
            .keepAliveTime(10, TimeUnit.SECONDS)
            .keepAliveTimeout(10, TimeUnit.SECONDS)
            .maxInboundMessageSize(Integer.MAX_VALUE); // the service limits it
    if (serverName != null) builder.overrideAuthority(serverName);
    return builder.build();
  }

  private static ManagedChannelBuilder<?> builder(Url url, ChannelCredentials credentials) {
    try {
      return Grpc.newChannelBuilderForAddress(url.host, url.port, credentials);
    } catch (IllegalArgumentException | ProviderNotFoundException unusable) {
      throw Url.bad(
          "certificates must be PEM, and a key unencrypted PKCS #8: " + unusable.getMessage());
    }
  }

  private static ChannelCredentials transport(Url url) {
    boolean implied =
        Stream.of("ca_file", "cert_file", "server_name").anyMatch(name -> url.get(name) != null);
    Url.require(
        (url.get("cert_file") == null) == (url.get("key_file") == null),
        "cert_file and key_file go together");
    if (!url.flag("tls", implied)) {
      Url.require(!implied, "tls is false, but ca_file, cert_file and server_name need it");
      return InsecureChannelCredentials.create();
    }
    var tls = TlsChannelCredentials.newBuilder();
    try {
      if (url.get("ca_file") != null) tls.trustManager(read(url, "ca_file"));
      if (url.get("cert_file") != null)
        tls.keyManager(read(url, "cert_file"), read(url, "key_file"));
    } catch (IOException impossible) { // the streams are in memory
      throw new AssertionError(impossible);
    }
    return tls.build();
  }

  private static ChannelCredentials withToken(Url url, ChannelCredentials transport) {
    if (url.get("token") == null && url.get("token_file") == null) return transport;
    Url.require(
        url.get("token") == null || url.get("token_file") == null,
        "it has both a token and a token_file");
    headers(url); // finds at once what would fail every call
    return CompositeChannelCredentials.create(
        transport,
        new CallCredentials() {
          @Override
          public void applyRequestMetadata(
              RequestInfo call, Executor offload, MetadataApplier applier) {
            offload.execute(
                () -> {
                  try {
                    applier.apply(headers(url));
                  } catch (IllegalArgumentException unusable) {
                    applier.fail(Status.UNAUTHENTICATED.withDescription(unusable.getMessage()));
                  }
                });
          }
        });
  }

  private static Metadata headers(Url url) {
    String token = url.get("token");
    if (token == null)
      token = new String(read(url, "token_file").readAllBytes(), StandardCharsets.UTF_8).strip();
    Url.require(token.matches("[!-~]+"), "the token must be printable ASCII without spaces");
    var headers = new Metadata();
    headers.put(
        Metadata.Key.of("authorization", Metadata.ASCII_STRING_MARSHALLER), "Bearer " + token);
    return headers;
  }

  private static ByteArrayInputStream read(Url url, String option) {
    try {
      return new ByteArrayInputStream(Files.readAllBytes(Path.of(url.get(option))));
    } catch (IOException | InvalidPathException quotesThePath) { // which may be a misplaced token
      throw Url.bad(
          "cannot read the " + option + " (" + quotesThePath.getClass().getSimpleName() + ")");
    }
  }
}
