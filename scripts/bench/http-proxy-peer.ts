// The baseline: http-proxy with keep-alive and a fixed Bearer. Usage: http-proxy-peer.ts PORT TARGET
import http from 'node:http';
import https from 'node:https';
import httpProxy from 'http-proxy';

const [port, target = ''] = process.argv.slice(2);
const agent = new (target.startsWith('https') ? https : http).Agent({ keepAlive: true });
const proxy = httpProxy.createProxyServer({ target, agent, secure: false, headers: { Authorization: 'Bearer fixed' } });
proxy.on('error', (_error, _request, response) => response.destroy());
http.createServer((request, response) => proxy.web(request, response)).listen(Number(port), '127.0.0.1');
