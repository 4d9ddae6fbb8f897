// Anka's push and pull protocol is not published, so this carries another that we did not write.
import { execFile } from 'node:child_process';
import { createHash } from 'node:crypto';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { gzipSync } from 'node:zlib';
import { expect, onTestFinished, test } from 'vitest';
import { freePort } from '../../scripts/lib/ports.ts';
import { endProcess, Workshop, which } from '../../scripts/lib/programs.ts';
import { MiB } from '../../src/shared/limits.ts';
import { serve } from '../support/command.js';
import { noise, send } from '../support/http.js';
import { needs } from '../support/needs.js';
import { startRegistry, until } from '../support/world.js';

const sha256 = (bytes) => createHash('sha256').update(bytes).digest('hex');

/** In skopeo's `dir:` layout. Returns the name of the layer's file. */
function writeImage(folder) {
  const add = (bytes, type) => {
    writeFileSync(join(folder, sha256(bytes)), bytes);
    return { mediaType: `application/vnd.oci.image.${type}`, digest: `sha256:${sha256(bytes)}`, size: bytes.length };
  };
  mkdirSync(folder);
  const contents = Buffer.concat([...noise('image', 32 * MiB)]);
  const rootfs = { type: 'layers', diff_ids: [`sha256:${sha256(contents)}`] };
  const config = add(JSON.stringify({ architecture: 'arm64', os: 'darwin', rootfs }), 'config.v1+json');
  const layer = add(gzipSync(contents, { level: 0 }), 'layer.v1.tar+gzip');
  writeFileSync(join(folder, 'manifest.json'), JSON.stringify({ schemaVersion: 2, config, layers: [layer] }));
  writeFileSync(join(folder, 'version'), 'Directory Transport Version: 1.1\n');
  return layer.digest.slice('sha256:'.length);
}

test("skopeo pushes to Docker's registry, and pulls through a kill -9 of it", async () => {
  needs('docker-registry', 'skopeo', 'nginx');
  const tap = await startRegistry();
  const workshop = new Workshop();
  const port = await freePort();
  const front = await freePort();
  onTestFinished(() => workshop.close());
  const inWorkshop = (name) => join(workshop.folder, name);
  const storage = { filesystem: { rootdirectory: inWorkshop('storage') } };
  const config = workshop.file(JSON.stringify({ version: 0.1, storage, http: { addr: `127.0.0.1:${port}` } }));
  const startDocker = () => workshop.server(port, which('docker-registry'), ['serve', config], { stdio: 'ignore' });
  const docker = await startDocker();
  // The sandbox issues the sessions, and nginx asks it about each request. The rate leaves time for the kill.
  const { url } = await workshop.nginx(
    front,
    `server { listen 127.0.0.1:${front}; proxy_http_version 1.1; proxy_set_header Host $http_host;
      proxy_request_buffering off; proxy_max_temp_file_size 0;
      location / { proxy_pass ${tap.url}; }
      location /v2/ { auth_request /session; proxy_pass ${docker.url}; limit_rate 16m; }
      location = /session { internal; proxy_pass ${tap.url}/registry/status; proxy_method GET;
        proxy_pass_request_body off; proxy_set_header Content-Length ""; } }`,
  );
  const proxy = await serve({ ANKA_PROXY_REGISTRY_URL: url });
  const copy = (from, to) => {
    const flags = ['--insecure-policy', 'copy', '--src-tls-verify=false', '--dest-tls-verify=false'];
    return promisify(execFile)(which('skopeo'), [...flags, from, to], { env: { HOME: workshop.folder } });
  };
  const imageAt = (base) => `docker://${new URL(base).host}/template:v1`;
  const layer = writeImage(inWorkshop('pushed'));

  await expect(copy(`dir:${inWorkshop('pushed')}`, imageAt(url))).rejects.toThrow(/401|unauthorized/i);
  await copy(`dir:${inWorkshop('pushed')}`, imageAt(proxy.registry));

  const pulled = copy(imageAt(proxy.registry), `dir:${inWorkshop('pulled')}`);
  const hasTransfer = async (isWanted) => (await send(`${proxy.ops}/health`)).json.transfers.some(isWanted);
  await until(() => hasTransfer(({ method, bytes }) => method === 'GET' && bytes > MiB));
  await endProcess(docker.child);
  await until(() => hasTransfer(({ waitingFor }) => waitingFor));
  await startDocker();
  await pulled;
  expect(sha256(readFileSync(inWorkshop(`pulled/${layer}`)))).toEqual(layer);
  await expect.poll(() => proxy.stdout.match(/"msg":"[^"]*resumed/g)).toHaveLength(1);
});
