// Reads the token and the certificates that a URL names, as they are now.
import { readFileSync } from "node:fs";

import { ChannelCredentials } from "@grpc/grpc-js";

import { localError } from "./failure.js";
import { FailureCode, Outcome } from "./gen/pgkeel/v1/failure_pb.js";
import type { Config } from "./url.js";

function unusable(why: string) {
  return localError(FailureCode.UNAUTHENTICATED, Outcome.NOT_EXECUTED, `The credentials are unusable: ${why}.`);
}

// The error leaves out the path, in case a token was put in its place.
function readOptionFile(option: string, path: string | undefined): Buffer | undefined {
  try {
    return path === undefined ? undefined : readFileSync(path);
  } catch (error) {
    throw unusable(`the ${option} cannot be read (${(error as NodeJS.ErrnoException).code})`);
  }
}

export function readToken(config: Config): string | undefined {
  const token = readOptionFile("token_file", config.tokenFile)?.toString().trim() ?? config.token;
  if (token !== undefined && !/^[!-~]+$/.test(token)) {
    throw unusable("the token must be printable ASCII without spaces, and not empty");
  }
  return token;
}

export function readCertificates(config: Config): ChannelCredentials {
  if (!config.tls) return ChannelCredentials.createInsecure();
  const authorities = readOptionFile("ca_file", config.caFile);
  if (authorities?.includes("-----BEGIN ") === false) throw unusable("the ca_file holds no PEM certificate");
  const [key, certificate] = [readOptionFile("key_file", config.keyFile), readOptionFile("cert_file", config.certFile)];
  try {
    return ChannelCredentials.createSsl(authorities, key, certificate);
  } catch (error) {
    throw unusable(`the cert_file and key_file cannot be used (${(error as Error).message})`);
  }
}
