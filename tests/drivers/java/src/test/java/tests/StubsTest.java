package tests;

import static org.junit.jupiter.api.Assertions.*;
import static tests.Rig.*;

import com.google.protobuf.DescriptorProtos.FileDescriptorSet;
import com.google.protobuf.Descriptors.FileDescriptor;
import dev.pgkeel.*;
import dev.pgkeel.v1.DatabaseServiceGrpc;
import dev.pgkeel.v1.Outcome;
import dev.pgkeel.v1.QueryRequest;
import io.grpc.StatusRuntimeException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.time.OffsetDateTime;
import org.junit.jupiter.api.Test;

class StubsTest extends SharedServer {
  @Test
  void theStubsAreThoseOfProto() throws Exception {
    // scripts/check has buf describe proto/, apart from the build of the package.
    var described = FileDescriptorSet.parseFrom(Files.readAllBytes(Path.of("api.binpb")));
    var files =
        described.getFileList().stream()
            .filter(file -> file.getPackage().equals("pgkeel.v1"))
            .toList();
    assertFalse(files.isEmpty());
    for (var file : files) {
      var options = file.getOptions();
      var outer = Class.forName(options.getJavaPackage() + "." + options.getJavaOuterClassname());
      var packaged = (FileDescriptor) outer.getMethod("getDescriptor").invoke(null);
      assertEquals(
          file.toString().replaceAll("(?m)^ *json_name: .*\n", ""), packaged.toProto().toString());
    }
  }

  @Test
  void theHelpersReadWhatAStubReturnsOrThrows() {
    var stub = DatabaseServiceGrpc.newBlockingStub(db.channel());
    var time = OffsetDateTime.parse("2025-04-03T10:20:30.123456Z");
    var request = QueryRequest.newBuilder().setStatement(Database.statement("SELECT $1", time));
    assertEquals(
        time, Rows.of(stub.query(request.build()).getResult()).one().get(0, OffsetDateTime.class));

    request.getOptionsBuilder().setPackedRows(true);
    refused("packed", () -> Rows.of(stub.query(request.build()).getResult()));

    request.setStatement(Database.statement("SELECT 1/0"));
    var error = assertThrows(StatusRuntimeException.class, () -> stub.query(request.build()));
    assertEquals("22012", PgkeelException.from(error).failure().getPostgres().getSqlstate());

    db.close();
    error = assertThrows(StatusRuntimeException.class, () -> stub.query(request.build()));
    assertEquals(Outcome.OUTCOME_UNKNOWN, PgkeelException.from(error).failure().getOutcome());
    assertFalse(PgkeelException.from(error).failure().getRetryable());
  }
}
