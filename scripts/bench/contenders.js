import { openSync } from 'node:fs';
import { join } from 'node:path';
import { freePort } from '../lib/ports.ts';
import { which } from '../lib/programs.ts';

export const OURS = 'anka-auth-proxy';
export const TUNED = 'nginx, tuned';

const nginx = (tuning) => (workshop, port, origin) =>
  workshop.nginx(
    port,
    `upstream origin { server ${origin.host}; keepalive 64; keepalive_requests 100000000; }
    server { listen 127.0.0.1:${port}; location / {
      proxy_pass ${origin.protocol}//origin; proxy_http_version 1.1; proxy_ssl_protocols TLSv1.3;
      proxy_set_header Connection ""; proxy_set_header Authorization "Bearer fixed";
      proxy_buffering off; proxy_request_buffering off; ${tuning} } }`,
  );

function haproxy(workshop, port, origin) {
  const config = `global\n nbthread 1\n maxconn 1000
defaults\n mode http\n timeout connect 5s\n timeout client 5m\n timeout server 5m
listen proxy\n bind 127.0.0.1:${port}\n http-request set-header Authorization "Bearer fixed"
 server origin ${origin.host} ${origin.protocol === 'https:' ? 'ssl verify none' : ''}\n`;
  return workshop.server(port, which('haproxy'), ['-db', '-f', workshop.file(config)]);
}

function caddy(workshop, port, origin) {
  const config = `{\n admin off\n auto_https off\n}\nhttp://:${port} {\n bind 127.0.0.1\n reverse_proxy ${origin.origin} {
    header_up Authorization "Bearer fixed"\n${origin.protocol === 'https:' ? 'transport http {\n tls_insecure_skip_verify\n}\n' : ''} }\n}\n`;
  const args = ['run', '--adapter', 'caddyfile', '--config', workshop.file(config)];
  return workshop.server(port, which('caddy'), args, {
    env: { GOMAXPROCS: '1', HOME: workshop.folder },
    stdio: 'ignore',
  });
}

/** With a real TAP session, and default logging to a file. */
function ours(workshop, _port, origin, settings) {
  const stdio = ['ignore', openSync(workshop.file(''), 'w'), 'inherit'];
  const { ANKA_PROXY_CA_FILE, ...key } = settings;
  return workshop.proxy(
    { ...key, ANKA_PROXY_REGISTRY_URL: origin.origin, ...(origin.protocol === 'https:' && { ANKA_PROXY_CA_FILE }) },
    { stdio },
  );
}

function httpProxy(workshop, port, origin) {
  return workshop.server(port, process.execPath, [
    join(import.meta.dirname, 'http-proxy-peer.js'),
    port,
    origin.origin,
  ]);
}

export const CONTENDERS = [
  { name: 'direct', start: (_workshop, _port, origin) => ({ url: origin.origin }) },
  { name: OURS, start: ours },
  {
    name: TUNED,
    needs: 'nginx',
    start: nginx('proxy_buffer_size 256k; proxy_buffers 4 256k; client_body_buffer_size 1m;'),
  },
  { name: 'nginx, buffering off', needs: 'nginx', start: nginx('') },
  { name: 'HAProxy', needs: 'haproxy', start: haproxy },
  { name: 'Caddy', needs: 'caddy', start: caddy },
  { name: 'http-proxy', start: httpProxy },
];

export async function startContender({ name, start }, workshop, originUrl, settings) {
  return { name, ...(await start(workshop, await freePort(), new URL(originUrl), settings)) };
}
