// The DNS hosts that certbot or lego reach by themselves, and acmake through acme.sh or lexicon.

/**
 * Each program's name for the host, and then its names for the credentials, in the same order for all. A host with two
 * kinds of credential has two rows. A name that stands alone is only for telling the nearest way.
 */
export interface DnsHost {
  certbot?: string;
  lego?: string;
  acmeSh?: string;
  lexicon?: string;
}

export const DNS_HOSTS: readonly DnsHost[] = [
  { lego: "azuredns", acmeSh: "azure" },
  {
    certbot: "cloudflare email api_key",
    lego: "cloudflare CLOUDFLARE_EMAIL CLOUDFLARE_API_KEY",
    acmeSh: "cf CF_Email CF_Key",
  },
  { lego: "desec DESEC_TOKEN", acmeSh: "desec DEDYN_TOKEN" },
  {
    certbot: "digitalocean token",
    lego: "digitalocean DO_AUTH_TOKEN",
    acmeSh: "dgon DO_API_KEY",
    lexicon: "digitalocean auth_token",
  },
  {
    certbot: "dnsimple token",
    lego: "dnsimple DNSIMPLE_OAUTH_TOKEN",
    acmeSh: "dnsimple DNSimple_OAUTH_TOKEN",
    lexicon: "dnsimple auth_token",
  },
  {
    certbot: "dnsmadeeasy api_key secret_key",
    lego: "dnsmadeeasy DNSMADEEASY_API_KEY DNSMADEEASY_API_SECRET",
    acmeSh: "me ME_Key ME_Secret",
    lexicon: "dnsmadeeasy auth_username auth_token",
  },
  { lego: "duckdns DUCKDNS_TOKEN", acmeSh: "duckdns DuckDNS_Token" },
  { lego: "gandiv5 GANDIV5_PERSONAL_ACCESS_TOKEN", acmeSh: "gandi_livedns GANDI_LIVEDNS_TOKEN" },
  { lego: "gandiv5 GANDIV5_API_KEY", acmeSh: "gandi_livedns GANDI_LIVEDNS_KEY" },
  { certbot: "gehirn api_token api_secret", lexicon: "gehirn auth_token auth_secret" },
  { lego: "godaddy GODADDY_API_KEY GODADDY_API_SECRET", acmeSh: "gd GD_Key GD_Secret" },
  { certbot: "google", lego: "gcloud", acmeSh: "gcloud" },
  { lego: "hetzner HETZNER_API_TOKEN", acmeSh: "hetznercloud HETZNER_TOKEN" },
  {
    certbot: "linode key",
    lego: "linode LINODE_TOKEN",
    acmeSh: "linode_v4 LINODE_V4_API_KEY",
    lexicon: "linode4 auth_token",
  },
  {
    certbot: "luadns email token",
    lego: "luadns LUADNS_API_USERNAME LUADNS_API_TOKEN",
    acmeSh: "lua LUA_Email LUA_Key",
    lexicon: "luadns auth_username auth_token",
  },
  {
    lego: "netcup NETCUP_CUSTOMER_NUMBER NETCUP_API_KEY NETCUP_API_PASSWORD",
    acmeSh: "netcup NC_CID NC_Apikey NC_Apipw",
  },
  { certbot: "nsone api_key", lego: "ns1 NS1_API_KEY", acmeSh: "nsone NS1_Key", lexicon: "nsone auth_token" },
  {
    certbot: "ovh endpoint application_key application_secret consumer_key",
    lego: "ovh OVH_ENDPOINT OVH_APPLICATION_KEY OVH_APPLICATION_SECRET OVH_CONSUMER_KEY",
    acmeSh: "ovh OVH_END_POINT OVH_AK OVH_AS OVH_CK",
    lexicon: "ovh auth_entrypoint auth_application_key auth_application_secret auth_consumer_key",
  },
  { lego: "porkbun PORKBUN_API_KEY PORKBUN_SECRET_API_KEY", acmeSh: "porkbun PORKBUN_API_KEY PORKBUN_SECRET_API_KEY" },
  {
    certbot: "route53",
    lego: "route53 AWS_ACCESS_KEY_ID AWS_SECRET_ACCESS_KEY",
    acmeSh: "aws AWS_ACCESS_KEY_ID AWS_SECRET_ACCESS_KEY",
  },
  { certbot: "sakuracloud api_token api_secret", lexicon: "sakuracloud auth_token auth_secret" },
  { lego: "vultr VULTR_API_KEY", acmeSh: "vultr VULTR_API_KEY" },
];
