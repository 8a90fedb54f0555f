# Name the interfaces to run MLD on, those that streams arrive on included. Then:
#
#   mld-agent check /etc/mld-agent/mld-agent.yaml
#   systemctl enable --now mld-agent
#
# /usr/share/doc/mld-agent/examples/mld-agent.yaml has every key.

interfaces:
  # - name: wan0
  # - name: lan*

forwarding:
  graceful-restart: true    # streams flow on through a restart or an upgrade
  # Beside FRR's pim6d, have this line in place of the one above:
  # mode: "off"
