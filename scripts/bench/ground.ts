// What both benchmarks need: a key, a certificate, the sandbox's TAP, and nginx as the origin of files.
import { generateKeyPairSync } from 'node:crypto';
import { SandboxRegistry } from '../../src/demo/sandbox/registry.ts';
import { bundledNode } from '../lib/bundled-node.ts';
import { issueCertificate } from '../lib/certificates.ts';
import { Workshop } from '../lib/programs.ts';
import type { Ground } from './contenders.ts';

export async function prepareGround(node: string | undefined, host = '127.0.0.1') {
  const workshop = new Workshop();
  const sandbox = await new SandboxRegistry().start();
  const { privateKey } = generateKeyPairSync('rsa', { modulusLength: 2048 });
  sandbox.auth.addKey('bench', privateKey);
  const identity = issueCertificate([host]);
  const cert = workshop.file(identity.cert);
  const key = workshop.file(identity.key);
  const keyFile = workshop.file(privateKey.export({ type: 'pkcs1', format: 'pem' }));
  const ground: Ground = { workshop, node: node ?? bundledNode(workshop.folder), keyFile, caFile: cert };

  const serveFiles = (address: string, scheme: 'http' | 'https') =>
    workshop.nginx(
      Number(address.split(':')[1]),
      `server { listen ${address} backlog=4096 ${scheme === 'https' ? 'ssl' : ''}; root ${workshop.folder}; sendfile on;
        default_type application/octet-stream; output_buffers 2 256k;
        ssl_certificate ${cert}; ssl_certificate_key ${key}; ssl_protocols TLSv1.3;
        location = /small { default_type application/json; return 200 '{"status":"OK","message":"","body":[]}'; }
        location /limited/ { alias ${workshop.folder}/; limit_rate 32m; }
        location /slow/ { alias ${workshop.folder}/; limit_rate 4m; }
        location ~ ^/(tap|registry)/ { proxy_pass ${sandbox.url}; } }`,
    );
  return { workshop, sandbox, ground, cert, key, serveFiles };
}
